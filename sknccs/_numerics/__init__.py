"""Arrays in, arrays out: nothing here knows of tables, designs or estimators."""
