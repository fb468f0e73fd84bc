"""How results are shown: tables in text and HTML, and the summary of a fit."""
