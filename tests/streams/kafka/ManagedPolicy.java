import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Three kinds of rule that managed services have. A topic's prefix chooses which one applies. */
public class ManagedPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        Map<String, String> configs = request.configs();
        long segmentBytes = Long.parseLong(configs.getOrDefault("segment.bytes", "1073741824"));
        if (request.topic().startsWith("large-segments") && segmentBytes < 52428800) {
            throw new PolicyViolationException("segment.bytes must be 52428800 or more");
        }
        if (request.topic().startsWith("closed")) {
            throw new PolicyViolationException("topics are made by the operators");
        }
        String allowed = "cleanup.policy|max.message.bytes|retention.bytes|retention.ms";
        if (request.topic().startsWith("serverless") && !configs.keySet().stream().allMatch(it -> it.matches(allowed))) {
            throw new PolicyViolationException("the request does not satisfy the configured policy");
        }
    }

    public void configure(Map<String, ?> configs) {}

    public void close() {}
}
