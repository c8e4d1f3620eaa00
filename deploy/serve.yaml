apiVersion: apps/v1
kind: Deployment
metadata:
  name: ebbtide-serve
  labels: &labels
    app.kubernetes.io/name: ebbtide
    app.kubernetes.io/component: serve
spec:
  # A second would stand by and refuse picks, so it needs a Service that follows /owner.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # the Service would otherwise set EBBTIDE_PORT and the like
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: serve
          image: ebbtide
          args: [serve, --config, /etc/ebbtide/ebbtide.toml, --host, 0.0.0.0, --port, "8080"]
          envFrom:
            - secretRef: {name: ebbtide}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:  # the port opens once the scores have been read
            httpGet: {path: /health, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/ebbtide, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: ebbtide}
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: ebbtide
spec:
  selector:
    app.kubernetes.io/name: ebbtide
    app.kubernetes.io/component: serve
  ports:
    - {name: http, port: 8080, targetPort: http}
