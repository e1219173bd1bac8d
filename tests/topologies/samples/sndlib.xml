<?xml version="1.0" encoding="UTF-8"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="Köln"><coordinates><x>6.96</x><y>50.94</y></coordinates></node>
   <node id="Bonn"><coordinates><x>7.10</x><y>50.73</y></coordinates></node>
   <node id="Mainz"><coordinates><x>8.27</x><y>50.00</y></coordinates></node>
  </nodes>
  <links>
   <link id="L1">
    <source>Köln</source><target>Bonn</target>
    <preInstalledModule><capacity>40.0</capacity><cost>0.0</cost></preInstalledModule>
    <additionalModules><addModule><capacity>160.0</capacity><cost>3.0</cost></addModule></additionalModules>
   </link>
   <link id="L2">
    <source>Bonn</source><target>Mainz</target>
    <additionalModules>
     <addModule><capacity>155.0</capacity><cost>900.0</cost></addModule>
     <addModule><capacity>622.0</capacity><cost>2000.0</cost></addModule>
    </additionalModules>
   </link>
   <link id="L3"><source>Mainz</source><target>Köln</target></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>Köln</source><target>Mainz</target><demandValue>20.0</demandValue></demand>
 </demands>
</network>
