-- TIME at both ends of its range and just either side of zero, at every precision. A negative fraction borrows from the seconds in the log. A right connector gives the signed duration that SELECT shows.
-- servers: mysql mariadb
CREATE TABLE span (id INT AUTO_INCREMENT PRIMARY KEY, t0 TIME, t1 TIME(1), t2 TIME(2), t3 TIME(3), t4 TIME(4), t5 TIME(5), t6 TIME(6));
INSERT INTO span (t6) VALUES ('00:00:00'),('838:59:59'),('-838:59:59'),('838:59:58.999999'),('-838:59:58.999999'),
 ('-00:00:00.000001'),('-00:00:00.00001'),('-00:00:00.0001'),('-00:00:00.001'),('-00:00:00.01'),('-00:00:00.1'),
 ('-00:00:00.999999'),('-00:00:01'),('-00:00:01.000001'),('-00:00:59.5'),('-00:59:59.99'),('-01:00:00'),
 ('00:00:00.000001'),('23:59:59.999999'),('24:00:00'),('-12:34:56.789012'),('511:59:59.123456'),('512:00:00'),(NULL);
UPDATE span SET t0 = t6, t1 = t6, t2 = t6, t3 = t6, t4 = t6, t5 = t6;
CREATE TABLE keyed_span (t TIME(3) PRIMARY KEY);
INSERT INTO keyed_span VALUES ('-00:00:00.001'),('00:00:00'),('00:00:00.001');
DELETE FROM keyed_span WHERE t = '00:00:00';
