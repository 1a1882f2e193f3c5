"""Read recordings from text files, spreadsheets and files of arrays."""
