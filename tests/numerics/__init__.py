"""The numerical routines, against textbook versions."""
