"""The built-in simulated processes. docs/environments.md says what each is for."""
