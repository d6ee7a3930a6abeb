"""The words and tables that figures, pages and workbooks share."""
