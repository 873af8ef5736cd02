"""Run a backend between the start and the finish of each record.

``runner`` does that for a ``Request``, and ``caller`` says whose record it is. ``background`` runs
it in a thread, for streams and asyncio, and ``batching`` lets separate calls share a batch.

``marked_generate`` and ``CapturedRecords`` have no backend of ours, and open their own records.
"""
