<configuration version="51">
    <gui enabled="true" tls="false">
        <address>127.0.0.1:@PORT@</address>
        <user>alice</user>
        <password>@HASH@</password>
        <apikey>the-api-key</apikey>
    </gui>
    <!-- No discovery, relays, reports or upgrades -->
    <options>
        <listenAddress>tcp://127.0.0.1:@PORT2@</listenAddress>
        <globalAnnounceEnabled>false</globalAnnounceEnabled>
        <localAnnounceEnabled>false</localAnnounceEnabled>
        <relaysEnabled>false</relaysEnabled>
        <natEnabled>false</natEnabled>
        <stunKeepaliveStartS>0</stunKeepaliveStartS>
        <urAccepted>-1</urAccepted>
        <crashReportingEnabled>false</crashReportingEnabled>
        <autoUpgradeIntervalH>0</autoUpgradeIntervalH>
        <startBrowser>false</startBrowser>
        <setLowPriority>false</setLowPriority>
    </options>
</configuration>
