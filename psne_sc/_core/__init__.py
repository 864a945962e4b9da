"""The method on plain arrays, one stage a module. Nothing here imports anndata or scanpy.

Data flows one way, and `pipeline` joins the stages: rates > graph > layout.
"""
