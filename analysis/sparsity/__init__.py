"""How few of the gates carry a reversal."""
