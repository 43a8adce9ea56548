"""The diagram of segments: its nodes are changes, and its arcs are whole segments."""
