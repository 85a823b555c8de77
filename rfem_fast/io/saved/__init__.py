"""Results that are read back: what their files record beside the fields, and the reader."""
