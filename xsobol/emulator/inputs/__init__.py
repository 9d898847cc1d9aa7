"""What the emulator knows of its inputs: their distributions, and functions of them."""
