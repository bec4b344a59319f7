"""The network with all that surrounds it in a recording: background, delays and an imperfect lead field."""
