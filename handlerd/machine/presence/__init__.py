"""Is a card in, and whose is it?"""
