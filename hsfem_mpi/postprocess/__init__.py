"""Tables, pictures and exports of results."""
