"""The nested error model for outcomes that were linked to their records with error."""
