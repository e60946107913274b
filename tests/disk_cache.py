"""Keep programs that have a callback in the disk cache too, which JAX 0.10 does not.

The step of every plain call has one. This leans on the internals of that release alone.
"""

import os
from pathlib import Path

import jax


def include_callbacks():
    from jax._src import compilation_cache, compiler

    usual = compiler.compile_or_get_cached

    def load_or_compile(backend, module, devices, options, callbacks, executable_devices, *rest):
        given = backend, module, devices, options, callbacks, executable_devices, *rest
        if not (callbacks and compilation_cache.is_cache_used(backend)):
            return usual(*given)
        # The program refers to its callbacks by number, so the key holds for new ones.
        key = compilation_cache.get_cache_key(module, devices, options, backend)
        entry = Path(jax.config.jax_compilation_cache_dir, f"{key}-with-callbacks")
        if entry.exists():
            saved = compilation_cache.decompress_executable(entry.read_bytes())
            return backend.deserialize_executable(saved, executable_devices, options, callbacks)
        executable = usual(*given)
        draft = entry.with_name(f"{entry.name}-{os.getpid()}-{id(executable)}")
        draft.write_bytes(compilation_cache.compress_executable(executable.serialize()))
        draft.replace(entry)  # so that another worker never reads half of it
        return executable

    compiler.compile_or_get_cached = load_or_compile
