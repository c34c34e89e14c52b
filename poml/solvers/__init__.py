"""The trainer loop and the closed-form solve."""
