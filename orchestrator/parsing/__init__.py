"""From the text of a user's file to values, with line numbers for every mistake."""
