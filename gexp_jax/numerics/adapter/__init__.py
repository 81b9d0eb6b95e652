"""All use of JAX's internals: traced programs, primitives, compiled executables and the types of meshes.

These change between JAX's releases. The rest of the package sees only the names defined here.
"""
