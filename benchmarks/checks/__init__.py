"""Whether the checks, the warnings and `validate` tell the truth."""
