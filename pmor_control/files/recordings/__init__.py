"""Read the columns of text files, spreadsheets and files of arrays, and recordings from them."""
