FROM dolfinx/dolfinx:v0.11.0

# The image sets one BLAS thread. rrff gives each rank its share of the cores when this is empty.
ENV OPENBLAS_NUM_THREADS=

COPY . /opt/rrff-fenicsx
RUN pip install --no-cache-dir "/opt/rrff-fenicsx[plot,explore]"

WORKDIR /work
CMD ["mpirun", "-n", "2", "rrff", "demo", "-o", "out"]
