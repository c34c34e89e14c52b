"""Tables with one row a person and numbered columns -> one row a step."""
