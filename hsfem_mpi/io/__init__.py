"""Users' files as people save them: text, tables, arrays, formulas and meshes."""
