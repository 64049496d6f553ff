"""The text of the formulas: their terms, and the names that those use. No data are read here."""
