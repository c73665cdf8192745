from vqc.spatial.sites import Layout, layout_of

__all__ = ["Layout", "layout_of"]
