"""When not to trust an estimate. Nothing here sees a true value."""
