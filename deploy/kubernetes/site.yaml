# A site. Set the image to one that has cokg-agent and your objective, and put that after `--`.
#
#   kubectl create secret generic cokg-kit --from-file site.kit=lab-a.kit
#   kubectl apply --filename site.yaml
#
# The job completes when the study does, and its log ends with the answer. The volume stays.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: { name: cokg-site }
spec:
  accessModes: [ReadWriteOnce]
  resources: { requests: { storage: 5Gi } }
---
apiVersion: batch/v1
kind: Job
metadata: { name: cokg-site }
spec:
  backoffLimit: 20
  podFailurePolicy:
    rules:
      # A pod that is evicted is replaced, and goes on from its volume.
      - { action: Ignore, onPodConditions: [{ type: DisruptionTarget, status: "True" }] }
      # Bad input needs a person.
      - { action: FailJob, onExitCodes: { containerName: agent, operator: In, values: [2] } }
  template:
    spec:
      restartPolicy: Never
      # Longer than --kill-after.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each start would open the state's files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: agent
          image: registry.example.org/cokg-with-objective:0.1.0
          command: [cokg-agent, run, --kit=/kit/site.kit, --state=/state/site, --log-format=json]
          args: ["--", /opt/measure, "{x}"]
          # Ready once it has joined. An evaluation may take days, so nothing checks for liveness.
          readinessProbe:
            exec: { command: [cokg-agent, status, --state=/state/site] }
            timeoutSeconds: 10
            periodSeconds: 30
          resources:
            requests: { cpu: 500m, memory: 256Mi }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: state, mountPath: /state }
            - { name: kit, mountPath: /kit, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - { name: state, persistentVolumeClaim: { claimName: cokg-site } }
        - { name: kit, secret: { secretName: cokg-kit, defaultMode: 0440 } }
        - { name: scratch, emptyDir: {} }
