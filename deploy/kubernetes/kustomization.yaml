apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [gridmon.yaml, dask.yaml]
# The map's name follows its content, so a change to the file restarts the pods.
configMapGenerator:
  - name: gridmon
    files: [gridmon.toml]
# Where you pushed the image that deploy/Dockerfile builds.
images:
  - name: gridmon
    newName: images.invalid/gridmon
    newTag: local
