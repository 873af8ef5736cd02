"""Documents, slides and workbooks, in Microsoft's Open XML and in OpenDocument."""
