-- INET6 with every pattern of zero groups, which decides where `::` goes and when the end is printed as IPv4. A right connector gives the text that SELECT prints.
-- servers: mariadb
CREATE TABLE host (id INT PRIMARY KEY, a INET6);
INSERT INTO host WITH RECURSIVE r(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM r WHERE i < 255)
 SELECT i, CONCAT_WS(':', IF(i & 128, '2001', 0), IF(i & 64, 'db8', 0), IF(i & 32, 'a', 0), IF(i & 16, 'ab', 0),
  IF(i & 8, 'f000', 0), IF(i & 4, 'ffff', 0), IF(i & 2, '102', 0), IF(i & 1, '300', 0)) FROM r;
INSERT INTO host VALUES (256,'::1'),(257,'::2'),(258,'::0.1.0.0'),(259,'::fffe:1.2.3.4'),(260,'64:ff9b::1.2.3.4'),(261,'::ffff:255.255.255.255'),
 (262,'FFFF:FFFF:FFFF:FFFF:FFFF:FFFF:FFFF:FFFF');
