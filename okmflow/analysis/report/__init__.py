"""What a model has found, as a table and as a page. Only `page` needs the `report` extra."""
