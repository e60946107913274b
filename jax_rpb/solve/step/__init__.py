"""The one step function, whatever the method: an oracle answer in, the next trial point out."""
