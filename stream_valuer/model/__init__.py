"""The records, corpus and labels that every layer passes on."""
