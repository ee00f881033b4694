"""The results of evaluate, analyze and listen, as tables and as one offline page."""
