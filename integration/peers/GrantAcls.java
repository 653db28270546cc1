import java.util.Arrays;
import java.util.Map;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.common.acl.AccessControlEntry;
import org.apache.kafka.common.acl.AclBinding;
import org.apache.kafka.common.acl.AclOperation;
import org.apache.kafka.common.acl.AclPermissionType;
import org.apache.kafka.common.resource.PatternType;
import org.apache.kafka.common.resource.ResourcePattern;
import org.apache.kafka.common.resource.ResourceType;

/** Takes a broker's address, then grants for all users, each as "operation resource-type name-prefix". */
public final class GrantAcls {
  public static void main(String[] arguments) throws Exception {
    try (Admin admin = Admin.create(Map.of("bootstrap.servers", arguments[0]))) {
      admin.createAcls(Arrays.stream(arguments).skip(1).map(GrantAcls::binding).toList()).all().get();
    }
  }

  private static AclBinding binding(String grant) {
    String[] words = grant.split(" ");
    return new AclBinding(
        new ResourcePattern(ResourceType.fromString(words[1]), words[2], PatternType.PREFIXED),
        new AccessControlEntry("User:*", "*", AclOperation.fromString(words[0]), AclPermissionType.ALLOW));
  }
}
