"""Episodes, their readers, column roles and transitions."""
