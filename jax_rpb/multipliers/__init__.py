"""The engine that reads the loss, and gives each kink and constraint a multiplier."""
