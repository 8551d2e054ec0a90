"""How the design weights α⁰ are chosen: in one pass, or by iteration over a record."""
