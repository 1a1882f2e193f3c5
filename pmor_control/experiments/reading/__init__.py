"""Read recordings from the files that instruments and spreadsheets save."""
