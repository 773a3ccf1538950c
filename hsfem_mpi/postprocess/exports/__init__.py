"""Results as files for ParaView, GIS programs and spreadsheets."""
