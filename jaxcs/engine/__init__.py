"""What runs on the device for ``fit`` and ``compare``: functions of one gene, vmapped over blocks."""
