"""What a notebook shows beyond tables and plots."""
