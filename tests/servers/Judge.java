import java.io.BufferedReader;
import java.io.File;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.Security;
import java.util.Date;
import org.bouncycastle.asn1.tsp.ArchiveTimeStamp;
import org.bouncycastle.asn1.tsp.ArchiveTimeStampChain;
import org.bouncycastle.cms.jcajce.JcaSimpleSignerInfoVerifierBuilder;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.operator.DigestCalculatorProvider;
import org.bouncycastle.operator.jcajce.JcaDigestCalculatorProviderBuilder;
import org.bouncycastle.tsp.ers.ERSArchiveTimeStamp;
import org.bouncycastle.tsp.ers.ERSEvidenceRecord;
import org.bouncycastle.tsp.ers.ERSFileData;

/** Reads lines of a record's path and its data's, between tabs, and prints a verdict for each. */
public class Judge {
    public static void main(String[] arguments) throws Exception {
        Security.addProvider(new BouncyCastleProvider());
        DigestCalculatorProvider digests = new JcaDigestCalculatorProviderBuilder().build();
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line; (line = input.readLine()) != null; ) {
            try {
                judge(line.split("\t"), digests);
                System.out.println("accepted");
            } catch (Exception refusal) {
                System.out.println("refused: " + refusal.toString().replace('\n', ' '));
            }
        }
    }

    static void judge(String[] paths, DigestCalculatorProvider digests) throws Exception {
        var record = new ERSEvidenceRecord(Files.readAllBytes(Path.of(paths[0])), digests);
        for (int i = 1; i < paths.length; i++) {
            record.validatePresent(new ERSFileData(new File(paths[i])), new Date());
        }
        // The record's own validate() looks only at the last token.
        var sequence = record.toASN1Structure().getArchiveTimeStampSequence();
        for (ArchiveTimeStampChain chain : sequence.getArchiveTimeStampChains()) {
            for (ArchiveTimeStamp each : chain.getArchiveTimestamps()) {
                var stamp = new ERSArchiveTimeStamp(each, digests);
                var verifier = new JcaSimpleSignerInfoVerifierBuilder().setProvider("BC");
                stamp.validate(verifier.build(stamp.getSigningCertificate()));
            }
        }
    }
}
