"""The private mathematics below the public parts: scaling, features and action terms."""
