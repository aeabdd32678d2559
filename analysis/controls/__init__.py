"""What a finding is compared with: subjects that nobody edited, and random changes."""
