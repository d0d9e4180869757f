"""The numerical engine. It works on standardized arrays and knows no names."""
