"""What both engines are built from: the contract of a method, its domain, and its scales."""
