"""What a run carries, is given and reports. Only types live here."""
