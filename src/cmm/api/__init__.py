"""One module for each public function, and the table of result variables."""
