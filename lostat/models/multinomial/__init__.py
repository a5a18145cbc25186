"""The largest multinomial probability."""
