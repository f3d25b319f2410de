"""The one way to validate: numbers, options, schemas and YAML."""
