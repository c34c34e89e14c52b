"""Files, tables and arrays as people keep them -> checked Episodes."""
