"""Files that are whole or absent, their ownership, and results as tables and figures."""
