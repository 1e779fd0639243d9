"""The paper's flow of single visits, and its kernel stage. The default uses none of it."""
