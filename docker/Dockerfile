# From the project's folder:
#   docker build --platform linux/amd64 -f docker/Dockerfile -t cem-dolfinx .
#   mkdir -p results
#   docker run --rm --shm-size=512m --user "$(id -u):$(id -g)" -v "$PWD/results:/results" cem-dolfinx
FROM debian:13.8-slim

COPY docker/install.sh /opt/cem-dolfinx/docker/
RUN sh /opt/cem-dolfinx/docker/install.sh system

COPY . /opt/cem-dolfinx
RUN sh /opt/cem-dolfinx/docker/install.sh project

# HOME holds the cache of compiled forms, so it must be writable under any --user.
# UCX_TLS keeps MPICH from opening network cards that a container may see but not use.
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/tmp \
    LANG=C.UTF-8 \
    OMP_NUM_THREADS=1 \
    PYVISTA_OFF_SCREEN=true \
    UCX_TLS=self,sm,tcp \
    VTK_DEFAULT_OPENGL_WINDOW=vtkEGLRenderWindow

USER cem
WORKDIR /results
CMD ["mpirun", "-n", "2", "cem-dolfinx", "run", \
     "/opt/cem-dolfinx/cem_dolfinx/examples/dirichlet.toml", "--reference", "--output", "demo"]
