"""Prepare and score MUSHRA listening tests (ITU-R BS.1534) for webMUSHRA.

A *trial* is one page of a test. On it, a listener rates several *conditions* of one recording:
each system's decode, a hidden copy of the reference, and two low-passed *anchors*.
"""
